"""From a table of incidents to counts by area and period."""
