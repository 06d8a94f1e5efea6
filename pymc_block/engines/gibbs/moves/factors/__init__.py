"""Blocks with weights and common factors."""
