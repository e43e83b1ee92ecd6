"""The default sampler. See docs/sampler.md."""
