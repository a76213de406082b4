"""An API gateway. Its public interface is the command line, the config file and HTTP."""
