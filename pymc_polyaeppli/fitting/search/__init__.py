"""The search for the highest maximum: starts, climbs and boundaries."""
