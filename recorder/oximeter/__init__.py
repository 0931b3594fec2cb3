"""The Contec CMS50E over USB."""
