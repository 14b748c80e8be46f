"""What does a player control?"""
