"""Sends circuits to a sampler and collects their bits. The only stage with side effects."""
