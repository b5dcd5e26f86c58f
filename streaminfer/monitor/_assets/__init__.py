"""The page's markup, style and script, and an unchanged copy of the chart library uPlot."""
