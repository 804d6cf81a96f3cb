"""The baseline that ``anomalies=`` subtracts: its design matrix, fit and coefficients.

A baseline is a least-squares fit along time, made for each site and variable. It has a
level for each group of times, such as a month, plus smooth terms (harmonics and a
trend) times their slopes. The formulas are in docs/methods.md, "Anomalies".
"""
