"""The parts that several nodes share: parameters, topics, worker threads and process start-up."""
