"""What benchmarks/model/bench_model.py holds the paper's model against."""
