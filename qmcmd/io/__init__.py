"""Reading structures, settings and labels; a run's folder; migration of stored data."""
