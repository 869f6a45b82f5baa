"""Formulas: checked text, the terms that it stands for, and their matrices."""
