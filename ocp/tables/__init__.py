"""Tables as people get them: cells, headers, numbers and dates, to values in the model's time."""
