"""Reading tables, saving models and drawing. Each part loads its libraries on use."""
