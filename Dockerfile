FROM python:3.13.15-slim-trixie AS build
WORKDIR /source
COPY . .
RUN python -m venv /venv && /venv/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.13.15-slim-trixie
RUN useradd --uid 10001 --create-home packwatch && install -d -m 700 -o packwatch -g packwatch /data
COPY --from=build /venv /venv
# Numba cannot keep its compiled filters beside the code, which this user may not change.
ENV PATH=/venv/bin:$PATH \
    NUMBA_CACHE_DIR=/home/packwatch/numba \
    PACKWATCH_DATA_DIR=/data \
    PACKWATCH_HOST=0.0.0.0
USER packwatch
EXPOSE 8000 1883
HEALTHCHECK --interval=30s --timeout=20s --start-period=120s CMD ["packwatch", "healthcheck"]
ENTRYPOINT ["packwatch"]
CMD ["serve"]
