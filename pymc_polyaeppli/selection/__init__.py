"""Choosing a model: the candidates, their trials, and the route among them."""
