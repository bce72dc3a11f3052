"""Local workers, batch queues, and the tasks sent to them."""
