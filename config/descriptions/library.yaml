openapi: 3.1.0
info: {title: Library, version: "1"}

components:
  securitySchemes:
    token:
      type: oauth2
      flows:
        clientCredentials:
          tokenUrl: https://library.example.com/token
          scopes:
            read-books: Search the catalogue
            write-books: Change the catalogue
            librarian: Do a librarian's work

security:
  - token: [read-books]

paths:
  /books:
    get:
      summary: Search the catalogue
    post:
      summary: Add a book
      security:  # either is enough
        - token: [write-books]
        - token: [librarian]
  /books/{isbn}:
    parameters:
      - {name: isbn, in: path, required: true, schema: {type: string}}
    get:
      summary: Read one entry
  /opening-hours:
    get:
      summary: When the library is open
      security: []
