"""Trains the cloud screen on simulated series. It needs no data: see docs/methods/screening.md."""
