"""Moves that draw the variables of two parts together."""
