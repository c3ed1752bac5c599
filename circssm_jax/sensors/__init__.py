"""What several sensors of one angle say about each other: offsets, steps and faults.

It needs no model of the wind, only NumPy. Both engines take its steps and faults as given.
"""
