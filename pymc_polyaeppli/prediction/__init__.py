"""The distribution of any rows, given an estimate or a posterior's draws."""
