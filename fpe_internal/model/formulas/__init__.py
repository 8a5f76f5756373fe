"""Formulas of position, time and parameters: their text, their tree and their algebra."""
