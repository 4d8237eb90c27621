"""What each release wrote, and what the latest promised. README.md says how it was made."""
