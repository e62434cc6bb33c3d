"""From text to an immutable problem and its CasADi equations."""
