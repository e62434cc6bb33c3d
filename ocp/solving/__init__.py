"""From a problem to a result: the entry points that choose a method and word the outcome."""
