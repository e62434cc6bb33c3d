"""The direct method for wide models: single shooting, which factorises nothing of their size."""
