"""What does this JAX program compute, and how is it best laid out?"""
