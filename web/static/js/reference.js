// Starts Swagger UI. "Try it out" runs with the visitor's own login.
const domNode = document.getElementById("reference");

SwaggerUIBundle({
  domNode,
  url: "/openapi.json",
  validatorUrl: null,
  defaultModelsExpandDepth: 0,
  requestInterceptor(request) {
    request.headers["X-CSRF-Token"] = domNode.dataset.csrfToken;
    return request;
  },
});
