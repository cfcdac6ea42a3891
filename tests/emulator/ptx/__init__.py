"""Translate PTX to C++. translate.py is the way in.

To add an instruction, give it a row in arithmetic.py, or a function in memory.py or control.py.
"""
