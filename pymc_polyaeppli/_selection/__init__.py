"""The search through the models: the candidates, their trials, and the route among them."""
