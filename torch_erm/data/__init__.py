"""Getting data in: matrices, files, datasets and generated examples."""
