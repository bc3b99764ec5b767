"""What the models share: their contract with the engine, formulas, diagnostics and results."""
