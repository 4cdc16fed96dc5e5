"""The program of the process that designs loops. Its imports take a second, in which the server is answering."""

from controller_service.service.system.yielding import Yielding

if __name__ == "__main__":
    with Yielding():
        from controller_service.service.designer import work_for_parent
    work_for_parent()
