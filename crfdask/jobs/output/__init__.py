"""What stands at a job's output: its record, its marks and its lock."""
