"""What is counted in generated images, besides the scores of eval_inception.py."""
