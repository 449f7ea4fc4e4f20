"""The study of totals over time: cases each day or week, by region, under-reported and with gaps."""
