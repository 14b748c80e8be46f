"""How does a method behave near a point, and beside its flow?"""
