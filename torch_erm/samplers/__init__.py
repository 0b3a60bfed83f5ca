"""Batch samplers, and the datasets that carry their weights through a DataLoader."""
