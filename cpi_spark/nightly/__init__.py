"""Everything that knows that an output existed before this run."""
