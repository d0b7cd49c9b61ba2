"""What is wrong with a history: `diagnosis` tests it before a fit, and `verdict` judges what a fit leaves."""
