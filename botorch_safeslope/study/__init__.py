"""The engine behind `Study` and `SafeTuner`. Import the public names from the top level."""
