"""The enriched spaces, their solutions and error estimates."""
