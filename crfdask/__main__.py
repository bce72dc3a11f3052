"""``python -m crfdask``."""

from crfdask.cli import main

if __name__ == "__main__":
    main()
