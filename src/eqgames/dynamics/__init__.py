"""Which way does the profile move?"""
