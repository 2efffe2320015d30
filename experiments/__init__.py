"""One runnable script per study, on the public interface only."""
