"""Approximations that a user asks for after the conversion."""
