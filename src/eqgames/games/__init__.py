"""What is a profile worth?"""
