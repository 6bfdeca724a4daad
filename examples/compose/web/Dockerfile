FROM python:3.13-slim
RUN pip install --no-cache-dir pg8000
COPY app.py /app.py
CMD ["python", "/app.py"]
