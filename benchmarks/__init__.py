"""The measurements behind the manual. README.md leads from each table to its command."""
