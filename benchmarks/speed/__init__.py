"""Time and memory, as ratios within one run. Run these on an idle machine."""
