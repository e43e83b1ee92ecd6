"""CrimeStat's scheme, reconstructed: Metropolis-Hastings and slice updates of one unknown at a time."""
