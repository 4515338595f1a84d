"""Real Flower federations on this machine: the demonstration, and the recorded runs."""
