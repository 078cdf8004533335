"""The pulses of an idealised device: smooth functions of time, tuned for a perfect clock.

Records and device files that name no electronics mean these pulses, so their tuning is fixed.
"""
