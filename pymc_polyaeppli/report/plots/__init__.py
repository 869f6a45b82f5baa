"""The plots, each of which is an ArviZ PlotCollection."""
