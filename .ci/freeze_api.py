"""The release step: promises everything in today's API lists. Run it once .ci/run has passed."""

from promises import lists

if __name__ == "__main__":
    lists.release()
