"""A bench that owes nothing to the simulator: pulses planted in photographs, then encoded."""
