"""What a job is, and the pipeline files that describe many."""
