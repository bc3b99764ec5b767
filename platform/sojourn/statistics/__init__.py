"""Statistical methods on plain arrays, which know nothing of jobs, models or clusters."""
