"""Virtual patients: two physiologies, a CGM sensor and what they eat."""
