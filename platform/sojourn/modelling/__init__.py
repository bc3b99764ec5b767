"""What all models share: their interface, encoding, holdouts, estimates, stored files and questions."""
